AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  A private bucket for cpd's lakes, and one Fargate worker for Prefect Cloud or a server that you
  already have. Use us-west-2 to read NASA's archive.

Parameters:
  Image:
    Type: String
    Description: The image from infra/Dockerfile, as repository:tag in this account's ECR
    AllowedPattern: "[^:]+:.+"
  PrefectApiUrl:
    Type: String
    AllowedPattern: https://.+
  PrefectLogin:
    Type: String
    Description: PREFECT_API_KEY for Prefect Cloud, PREFECT_API_AUTH_STRING for your own server
    AllowedValues: [PREFECT_API_AUTH_STRING, PREFECT_API_KEY]
    Default: PREFECT_API_AUTH_STRING
  EarthdataLogin:
    Type: String
    Description: A token lapses after 60 days, and a password does not
    AllowedValues: [token, password, none]
    Default: token
  Secret:
    Type: String
    Description: >-
      ARN of a JSON secret with the key that PrefectLogin names, and EARTHDATA_TOKEN, or
      EARTHDATA_USERNAME and EARTHDATA_PASSWORD
  Vpc:
    Type: AWS::EC2::VPC::Id
  Subnets:
    Type: List<AWS::EC2::Subnet::Id>
    Description: Private subnets with a route out

Conditions:
  WithToken: !Equals [!Ref EarthdataLogin, token]
  WithPassword: !Equals [!Ref EarthdataLogin, password]

Resources:
  Bucket:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - ServerSideEncryptionByDefault:
              SSEAlgorithm: AES256
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      LifecycleConfiguration:
        Rules:
          - Status: Enabled
            AbortIncompleteMultipartUpload:
              DaysAfterInitiation: 1

  OnlyOverTls:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition:
              Bool:
                aws:SecureTransport: "false"

  # It reads inputs/, writes lakes/, and deletes only its own notices. Prune as someone else.
  WorkerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: ecs-tasks.amazonaws.com
            Action: sts:AssumeRole
      Policies:
        - PolicyName: lakes
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn
              - Effect: Allow
                Action: s3:GetObject
                Resource: [!Sub "${Bucket.Arn}/inputs/*", !Sub "${Bucket.Arn}/lakes/*"]
              - Effect: Allow
                Action: [s3:PutObject, s3:AbortMultipartUpload]
                Resource: !Sub ${Bucket.Arn}/lakes/*
              - Effect: Allow
                Action: s3:DeleteObject
                Resource: !Sub ${Bucket.Arn}/lakes/*/work/running/*

  LaunchRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: ecs-tasks.amazonaws.com
            Action: sts:AssumeRole
      Policies:
        - PolicyName: launch
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ecr:GetAuthorizationToken
                Resource: "*"
              - Effect: Allow
                Action: [ecr:BatchGetImage, ecr:GetDownloadUrlForLayer]
                Resource: !Sub
                  - arn:${AWS::Partition}:ecr:${AWS::Region}:${AWS::AccountId}:repository/${Name}
                  - Name: !Select [0, !Split [":", !Ref Image]]
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt Logs.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref Secret

  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: 90

  NothingComesIn:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: The worker only calls out, over HTTPS
      VpcId: !Ref Vpc
      SecurityGroupEgress:
        - IpProtocol: tcp
          FromPort: 443
          ToPort: 443
          CidrIp: 0.0.0.0/0

  Cluster:
    Type: AWS::ECS::Cluster

  Task:
    Type: AWS::ECS::TaskDefinition
    Properties:
      RequiresCompatibilities: [FARGATE]
      NetworkMode: awsvpc
      Cpu: "2048"
      Memory: "8192"
      EphemeralStorage:
        SizeInGiB: 100
      TaskRoleArn: !GetAtt WorkerRole.Arn
      ExecutionRoleArn: !GetAtt LaunchRole.Arn
      ContainerDefinitions:
        - Name: worker
          Image: !Sub ${AWS::AccountId}.dkr.ecr.${AWS::Region}.${AWS::URLSuffix}/${Image}
          Environment:
            - Name: PREFECT_API_URL
              Value: !Ref PrefectApiUrl
          Secrets:
            - Name: !Ref PrefectLogin
              ValueFrom: !Sub "${Secret}:${PrefectLogin}::"
            - !If
              - WithToken
              - Name: EARTHDATA_TOKEN
                ValueFrom: !Sub "${Secret}:EARTHDATA_TOKEN::"
              - !Ref AWS::NoValue
            - !If
              - WithPassword
              - Name: EARTHDATA_USERNAME
                ValueFrom: !Sub "${Secret}:EARTHDATA_USERNAME::"
              - !Ref AWS::NoValue
            - !If
              - WithPassword
              - Name: EARTHDATA_PASSWORD
                ValueFrom: !Sub "${Secret}:EARTHDATA_PASSWORD::"
              - !Ref AWS::NoValue
          LogConfiguration:
            LogDriver: awslogs
            Options:
              awslogs-group: !Ref Logs
              awslogs-region: !Ref AWS::Region
              awslogs-stream-prefix: cpd

  Worker:
    Type: AWS::ECS::Service
    Properties:
      Cluster: !Ref Cluster
      TaskDefinition: !Ref Task
      LaunchType: FARGATE
      DesiredCount: 1
      NetworkConfiguration:
        AwsvpcConfiguration:
          Subnets: !Ref Subnets
          SecurityGroups: [!Ref NothingComesIn]

Outputs:
  Lakes:
    Value: !Sub s3://${Bucket}/lakes
  Inputs:
    Value: !Sub s3://${Bucket}/inputs
